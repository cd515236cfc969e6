"""Control software for an adaptively gated single-photon lidar."""
