"""What one job of the benchmark leaves, and the file that keeps it."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from adjust_torch.errors import InputError
from adjust_torch.io.files import reading
from adjust_torch.storage import write_text
from adjust_torch.suite.cases import VERSION, Form

ROWS = "rows.jsonl"


@dataclass(frozen=True, kw_only=True)
class JobRow:
    """One solver on one scan.

    Attributes:
        told: "nothing" but the candidates, the "count" of the materials, or the "materials".
        unit: of `sizes` and `errors`.
        sizes: by true material, the root mean square of its map, which is the error of an empty one.
        failure: why the job could not run; then the later fields are empty.
        names: those that the solver gave its maps, with materials that are scored as one merged.
        errors: by true material, the root mean square error of the map of that name.
        is_cut_short: whether it stopped at the form's cap on iterations, before its own default.
        seconds: of the processor, over all threads; on a GPU, of the clock.
    """

    version: int = VERSION
    form: str
    case: str
    seed: int
    solver: str
    told: str
    release: str
    hardware: str
    unit: str
    sizes: dict[str, float]
    failure: str = ""
    names: list[str] = field(default_factory=list)
    errors: dict[str, float] = field(default_factory=dict)
    grade: str = ""
    is_cut_short: bool = False
    seconds: float = 0.0

    @property
    def job(self) -> tuple[str, str, int]:
        return self.solver, self.case, self.seed

    @property
    def names_right(self) -> int:
        return len(self.sizes.keys() & self.names)

    @property
    def is_named_right(self) -> bool:
        """Whether no material is missing, and none invented."""
        return self.sizes.keys() == set(self.names)

    @property
    def relative_error(self) -> float:
        """The mean over the materials. Empty maps, and so a job that could not run, have 1."""
        return sum(self.errors.get(name, size) / size for name, size in self.sizes.items()) / len(self.sizes)


def load_rows(folder: Path, form: Form) -> list[JobRow]:
    """The last row of each job, so files can be joined end to end."""
    if not (path := folder / ROWS).exists():
        return []
    with reading(path, "the rows of a benchmark"):
        records = [json.loads(line) for line in path.read_text("utf-8-sig").splitlines() if line.strip()]
        for record in records:
            if (record["version"], record["form"]) != (VERSION, form.name):
                raise InputError(
                    f"{path} holds the {record['form']} form of version {record['version']} of the suite, "
                    f"not the {form.name} form of version {VERSION}. Choose another folder."
                )
        return list({row.job: row for row in (JobRow(**record) for record in records)}.values())


def save_rows(folder: Path, rows: Iterable[JobRow]) -> None:
    write_text(folder / ROWS, "".join(json.dumps(asdict(row)) + "\n" for row in rows), overwrite=True)
