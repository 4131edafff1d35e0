"""Which parameters an outcome depends on."""

from .study import sensitivity

__all__ = ["sensitivity"]
