"""The measurements behind `lidarctl bench` and docs/figures.md."""
