"""Write the fit that later releases must open: `python -m tests.storage.keep_fit`.

Run it once for each new format version. A released version's files are never written again.
"""

import json
from pathlib import Path

from itf_numpyro.storage.netcdf import VERSION
from tests.storage import small

if __name__ == "__main__":
    path, posterior = Path(__file__).with_name(f"format_{VERSION}.nc"), small.posterior()
    posterior.save(path)
    answers = {"log_prob": posterior.log_prob(small.table()), "size": posterior.impute()["size"]}
    rounded = {name: values.round(5).tolist() for name, values in answers.items()}
    path.with_suffix(".json").write_text(json.dumps(rounded) + "\n")
