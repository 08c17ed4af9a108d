"""What a release saved opens in every later one, answers as it did, and goes on where it could."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import itf_numpyro as itf
from itf_numpyro.storage.package_forms import SAVED_CLASSES
from tests.storage import released

pytestmark = pytest.mark.filterwarnings("ignore::itf_numpyro.ConvergenceWarning")
FOLDER = Path(released.__file__).with_name("353c234")
ANSWERS = json.loads((FOLDER / "answers.json").read_text())


@pytest.mark.quick
def test_the_files_hold_every_kernel_and_prior():
    records = [released.load(path)._record for path in FOLDER.glob("*.nc")]
    held = {type(kernel).__name__ for each in records for kernel in each.table.kernels.values()}
    assert held == set(itf.kernels.__all__) - {"Kernel"}
    assert held - set(SAVED_CLASSES) == {"Custom"}
    assert {record.prior for record in records} == {"itf", "dpm", "parafac"}


@pytest.mark.both_stacks
@pytest.mark.parametrize("name", ANSWERS)
def test_a_released_fit_answers_as_it_did(name):
    found = released.answers(released.load(FOLDER / f"{name}.nc"), name)
    assert found.keys() == ANSWERS[name].keys()
    for key, expected in ANSWERS[name].items():
        np.testing.assert_allclose(found[key], expected, rtol=1e-3, atol=1e-3, err_msg=key)


@pytest.mark.parametrize("name", ["default", "kernels", "dpm", "parafac"])
def test_a_released_fit_resumes(name):
    resumed = released.load(FOLDER / f"{name}.nc").resume(2, progress_bar=False)
    trace = resumed.idata.posterior["total_log_likelihood"].to_numpy()
    np.testing.assert_allclose(trace[:, :4].ravel(), ANSWERS[name]["trace"], atol=1e-3)
    assert trace.shape == (2, 6)
    assert np.isfinite(trace).all()
    assert len(np.unique(trace)) == trace.size


def test_a_released_checkpoint_from_the_warm_up_goes_on_under_its_own_model(tmp_path):
    path = shutil.copy(FOLDER / "warm_up.nc", tmp_path)
    assert itf.load(path)._record.states is None
    finished = itf.fit(**released.arguments("warm_up"), progress_bar=False, checkpoint=path)
    assert repr(finished.kernels) == repr(itf.load(FOLDER / "default.nc").kernels)
    resumed = itf.load(FOLDER / "warm_up.nc").resume(4, progress_bar=False)
    assert finished.idata.posterior.equals(resumed.idata.posterior)


def test_a_released_fit_from_mcmc_says_how_to_go_on():
    with pytest.raises(ValueError, match="post_warmup_state"):
        itf.load(FOLDER / "from_mcmc.nc").resume(2)
