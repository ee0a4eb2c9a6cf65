"""One scan of the study, solved or read from its saved record."""

import json
import time
import warnings
from pathlib import Path

import adjust_torch as adj
from adjust_torch.storage import write_text
from experiments.trust.scans import random_scan
from experiments.trust.scores import Record, faults, record, refusal


def solved(seed: int, folder: Path, data: Path) -> Record | None:
    """None if the product has crashed. That is not saved, so the next run tries again."""
    path = folder / f"{seed}.json"
    if not path.exists():
        try:
            with warnings.catch_warnings(action="ignore", category=adj.AdjustWarning):
                one = _measured(seed, data)
        except Exception as error:
            print(f"{seed}: CRASHED with {error!r}", flush=True)
            return None
        write_text(path, json.dumps(one), overwrite=True)
        outcome = "; ".join(faults(one) or [f"misses {name}" for name in one["missed"]]) or "right"
        print(f"{seed}: {one['grade']}, {outcome} ({one['seconds']:.0f} s). {one['description']}", flush=True)
    saved: Record = json.loads(path.read_text(encoding="utf-8"))
    return saved


def _measured(seed: int, data: Path) -> Record:
    scan, start = random_scan(seed, data), time.process_time()
    try:
        one = record(scan, adj.reconstruct(**scan.arguments))
    except adj.InputError as error:
        one = refusal(scan, str(error))
    return one | {"seconds": time.process_time() - start}
