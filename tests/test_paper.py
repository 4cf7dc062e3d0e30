import json

import numpy as np
from matplotlib.image import imread

from jorsl.cli import main


def test_reproduce_draws_the_figures_and_bears_out_what_the_docs_say(tmp_path, capsys):
    assert main(["reproduce", "--out", str(tmp_path / "new"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    rows = printed["final_errors"]
    assert set(printed) >= {"final_errors", "files"} and set(rows[0]) >= {
        "figure",
        "rule",
        "median",
        "worst",
        "multiple",
    }
    for number in (2, 3, 4):
        found = {row["rule"]: row for row in rows if row["figure"] == number}
        assert found["η*, λ = 0"]["multiple"] < 1.15
        assert found["η*, variable λ"]["multiple"] < 1.6 and found["η*, variable λ"]["worst"] < 0.007
        assert found["η*, variable λ, no restart"]["multiple"] > 100
    assert all(np.std(imread(tmp_path / "new" / f"figure{number}.png")) > 0.05 for number in (2, 3, 4, 5))
