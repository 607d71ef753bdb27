"""How the checkpoints with version 4 of the estimator's state were made. Once they are released, don't run it again.

PYTHONPATH=.:tests python tests/released/make_state_4.py
"""

import json

from make_format_3 import RELEASED, checkpoints, lines

if __name__ == "__main__":
    entries = ((key, json.dumps(value)) for key, value in checkpoints("format_3_state_4").items())
    (RELEASED / "format_3_state_4.json").write_text(lines(entries, "") + "\n")
