"""Both waves of 2009, and a forecast of the second wave's decline."""

import diffmix as dm

from ..results import arguments, fit, load

options = arguments("h1n1", needs_data=True)
ages, people = load("h1n1", options).model.groups, options.data / "contacts_uk/age_distribution.csv"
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
}
study = load("h1n1", options, values)
weekly = (
    fit(study, options, "both_waves").predictive().table().groupby("start")[["value", "mean"]].sum()
)
print("Peak weeks, in the data (value) and the fit (mean):")
print(weekly.groupby(weekly.index >= "2009-09-01").idxmax().to_string(index=False))

early = fit(
    load("h1n1", options, values | {"data.cases.before": "2009-11-16"}), options, "first_24_weeks"
)
forecast = dm.forecast(early, until=32)
print(forecast.score(study.data()).round(2).to_string())
dm.report(forecast, options.out / "forecast.html", overwrite=options.overwrite)
