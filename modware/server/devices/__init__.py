"""The devices' side of a server: queues, pacing, replies and health."""
