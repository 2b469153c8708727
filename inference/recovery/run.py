"""What each survey adds to incidence, and what its size buys."""

from pathlib import Path

import diffmix as dm

from ..results import arguments, fit

options = arguments("recovery", needs_data=False)
study = dm.load_study(Path(__file__).with_name("model.toml"))
cases, *_ = designs = study.designs()
fit(study, options, "surveys", dm.synthesize(study.model, designs, until=52), truth=study.model)
for people in (200, 2000):
    data = [cases, dm.PartnerSurvey(respondents=people), dm.PreferenceSurvey(respondents=people)]
    print(f"\nSurveys of {people} people\n{dm.identify(study.model, study.priors, data, until=52)}")
