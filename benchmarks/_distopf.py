"""Time distopf on one feeder. Its own interpreter runs this: `python _distopf.py MASTER OUT`.

OUT is rewritten after each step, so a run that is stopped keeps what it has measured.
"""

import json
import sys
import time
from pathlib import Path

import distopf
import numpy as np
from distopf.matrix_models.solvers import lp_solve


def main(master: Path, out: Path) -> None:
    """Import the feeder, then build and solve LinDistFlow on it."""
    began = time.perf_counter()
    case = distopf.create_case(master, model_type="dss")
    found: dict = {"import_s": time.perf_counter() - began}
    out.write_text(json.dumps(found))
    case.modify(v_min=0.0, v_max=2.0)  # with no limits and no controls, its LP is a power flow
    began = time.perf_counter()
    model = case.to_matrix_model()
    table = model.get_voltages(lp_solve(model, np.zeros(model.n_x)).x)
    found["linear_s"] = time.perf_counter() - began
    found["pu"] = {
        f"{str(row['name']).lower()}.{node}": float(row[phase])
        for _, row in table.iterrows()
        for node, phase in enumerate("abc", 1)
        if row[phase] == row[phase]
    }
    out.write_text(json.dumps(found))


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
