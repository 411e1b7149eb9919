"""The masters' side of a client: listeners, their connections and their routes."""
