"""From a rig to results: the plan, the block loop, sources and the connection."""

__all__: list[str] = []
