"""Sources carry out a policy's blocks on instruments, by steps or by sweeps, and give counts."""

__all__: list[str] = []
