"""On a globe, one product for each row of nodes gives the covariance that one for each report does."""

import numpy as np
import pandas as pd
import pytest

import xdamp
from tests.problems import globe
from xdamp.engines.direct import reported
from xdamp.inference import uncertainty

TIMES = pd.date_range("2020", periods=3, freq="6h")
PRIORS = {
    "tilted": xdamp.Matern(3000, 1, anisotropy=2, angle=25) + xdamp.Matern(900, 0.5, nu=0.5),
    "in time": xdamp.Matern(3000, 1, timescale="9h") + xdamp.Matern(900, 0.5),
    "in height": xdamp.Matern(3000, 1, vertical=0.4, timescale="1d") + xdamp.Matern(900, 0.5, nu=2),
}


@pytest.mark.parametrize("name", PRIORS)
def test_rows_and_reports_give_one_covariance(monkeypatch, name):
    rng, field, used = np.random.default_rng(0), globe(10), []
    obs = pd.DataFrame(
        {"lat": rng.uniform(-90, 90, 40), "lon": rng.uniform(-180, 360, 40), "value": rng.normal(size=40)}
    )
    obs.loc[:1, "lat"] = 90, -90
    if name != "tilted":
        field, obs["time"] = (
            field.expand_dims(time=TIMES),
            TIMES[0] + pd.to_timedelta(rng.integers(0, 13, 40), "h"),
        )
    if name == "in height":
        field, obs["level"] = field.expand_dims(level=[500, 700, 850], axis=1), rng.uniform(500, 850, 40)
        field.level.attrs["units"] = "hPa"
    monkeypatch.setattr(uncertainty, "_CHEAP", np.inf)
    plain = reported._add_by_row
    monkeypatch.setattr(reported, "_add_by_row", lambda *args: used.append(1) or plain(*args))

    def predicted(look_up):
        monkeypatch.setattr(reported, "_LOOK_UP", look_up)
        found = field.damp.posterior(obs[:30], PRIORS[name], obs_error=0.3, method="exact")
        return found.predict(obs.drop(columns="value")).to_array()

    by_report = predicted(np.inf)
    assert not used
    np.testing.assert_allclose(predicted(0), by_report, atol=1e-9)
    assert used
