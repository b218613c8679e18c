from tests.volumes.conftest import case, image

__all__ = ["case", "image"]
