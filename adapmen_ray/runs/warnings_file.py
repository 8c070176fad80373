"""Keep a run's findings on disk as they come, for `resume` and for the report of a run that has not finished."""

import logging
from collections.abc import Sequence

from adapmen_ray.findings import Finding
from adapmen_ray.runs.files import DamagedFileError, open_record, write_record
from adapmen_ray.runs.folder import RunFolder

logger = logging.getLogger(__name__)

_FORMAT = ("adapmen-warnings", 1)


def write_warnings(folder: RunFolder, found: Sequence[Finding]) -> None:
    if found:
        write_record(folder.warnings, _FORMAT, warnings=[finding._asdict() for finding in found])
    else:
        folder.warnings.unlink(missing_ok=True)


def read_warnings(folder: RunFolder) -> list[Finding]:
    if not folder.warnings.exists():
        return []
    try:
        with open_record(folder.warnings, _FORMAT) as record:
            found = record["warnings"]
            return [Finding(str(each["code"]), str(each["message"]), bool(each["lasting"])) for each in found]
    except DamagedFileError:
        logger.info("%s is damaged, so the run's earlier warnings are not known.", folder.warnings)
        return []
