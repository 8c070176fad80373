"""Report that something which the product assumes does not hold, so that a result may be wrong."""

import logging

logger = logging.getLogger(__name__)


def warn(code: str, message: str) -> None:
    """Report a finding. `code` is its name in `docs/checks.md`, and `message` gives the cause and the remedy."""
    logger.warning("%s", message, extra={"code": code})
