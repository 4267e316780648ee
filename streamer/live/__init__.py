"""A rig's way from frames to alerts, with no socket, loop, thread or clock. Begin with `rig`."""
