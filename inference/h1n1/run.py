"""Both waves of 2009, and a forecast of the second wave's decline."""

from pathlib import Path

import diffmix as dm

from ..results import arguments, fit

options, file = arguments("h1n1", needs_data=True), Path(__file__).with_name("model.toml")
ages, people = dm.load_model(file).groups, options.data / "contacts_uk/age_distribution.csv"
bands = [f"{age}-{age + 4}" for age in range(0, 75, 5)] + ["75+"]
everywhere, school = (
    7
    * dm.read_contacts(
        options.data / f"contacts_uk/prem_2021_{setting}.csv", people, ages, bands=bands
    )
    for setting in ("all", "school")
)
values = {
    "population.size": 0.84 * dm.read_population(people, ages),  # England's share of the UK
    "mixing.rules.school.matrix": school,
    "mixing.rules.other.matrix": everywhere - school,
    "data.cases.file": str(options.data / "h1n1_england_2009/flu_2009.csv"),
}
study = dm.load_study(file, values)
weekly = (
    fit(study, options, "both_waves").predictive().table().groupby("start")[["value", "mean"]].sum()
)
print("Peak weeks, in the data (value) and the fit (mean):")
print(weekly.groupby(weekly.index >= "2009-09-01").idxmax().to_string(index=False))

early = fit(
    dm.load_study(file, values | {"data.cases.before": "2009-11-16"}), options, "first_24_weeks"
)
forecast = dm.forecast(early, until=32)
print(forecast.score(study.data()).round(2).to_string())
dm.report(forecast, options.out / "forecast.html", overwrite=options.overwrite)
