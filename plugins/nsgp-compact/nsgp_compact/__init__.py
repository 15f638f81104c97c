"""An exact likelihood with compact support, after gp2Scale, for nsgp."""

from nsgp_compact.likelihood import CompactSupport

__all__ = ["CompactSupport"]
