import ast
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGES = ("lidarctl", "drivers", "sim_devices", "calibration", "ui")


def test_no_public_class_name_is_defined_twice():
    files_by_name = defaultdict(list)
    for file in (file for package in PACKAGES for file in (ROOT / package).rglob("*.py")):
        for node in ast.parse(file.read_bytes()).body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                files_by_name[node.name].append(file.relative_to(ROOT).as_posix())
    assert "Config" in files_by_name
    assert {name: files for name, files in files_by_name.items() if len(files) > 1} == {}
