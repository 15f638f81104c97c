"""From a model's parts to a posterior, and from that to draws."""
