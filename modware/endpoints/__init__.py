"""From a URL to a framing and a carrier."""
