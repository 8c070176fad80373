"""Keep a run's findings on disk as they come, for `resume` and for the report of a run that has not finished."""

import logging
from collections.abc import Sequence

from adapmen_ray.errors import AdapMenError
from adapmen_ray.findings import Finding
from adapmen_ray.runs.files import NewerFormatError, check_format, header_of, read_json, write_json
from adapmen_ray.runs.folder import RunFolder

logger = logging.getLogger(__name__)

_FORMAT = ("adapmen-warnings", 1)


def write_warnings(folder: RunFolder, found: Sequence[Finding]) -> None:
    if found:
        write_json(folder.warnings, header_of(*_FORMAT) | {"warnings": [finding._asdict() for finding in found]})
    else:
        folder.warnings.unlink(missing_ok=True)


def read_warnings(folder: RunFolder) -> list[Finding]:
    if not folder.warnings.exists():
        return []
    try:
        check_format(folder.warnings, record := read_json(folder.warnings), *_FORMAT)
        return [Finding(str(each["code"]), str(each["message"]), bool(each["lasting"])) for each in record["warnings"]]
    except NewerFormatError:
        raise
    except (AdapMenError, KeyError, TypeError):
        logger.info("%s is damaged, so the run's earlier warnings are not known.", folder.warnings)
        return []
