"""The data sets of the source papers, preprocessed as the papers describe.

Each function takes the path of a public file that the user has downloaded. The configs in
``conf/experiment`` name these functions as targets.
"""

import os

import pandas as pd

from mixfa.data.io.reading import read_table
from mixfa.data.schema.encoding import require_columns

Path = str | os.PathLike[str]
_OUTCOMES = {"alive": "alive", "prostatic death": "prostatic", "vascular death": "vascular|embolus"}
_TAXI_RANGES = {"passenger_count": (1, 6), "trip_distance": (0.1, 40), "fare_amount": (1, 200)}


def taxi_trips(path: Path) -> pd.DataFrame:
    """Prepare the MMFA paper's card-paid trips, from a file of New York's yellow taxi records."""
    names = {"tpep_pickup_datetime": "pickup_datetime", "PULocationID": "pickup_location_id"}
    trips = read_table(path).rename(columns=names)
    ranges = _TAXI_RANGES | {"pickup_location_id": (1, 263), "payment_type": (1, 1)}  # 1 is a card
    require_columns([*ranges, "tip_amount", "pickup_datetime"], list(trips), "The taxi study needs")
    for name, limits in ranges.items():
        trips = trips[trips[name].between(*limits)]
    pickup = pd.to_datetime(trips["pickup_datetime"]).dt
    labels = {"day": pickup.day_name(), "hour": pickup.hour, "zone": trips["pickup_location_id"]}
    numbers = trips[["tip_amount", *_TAXI_RANGES]].astype(float)
    return numbers.join(pd.DataFrame(labels).astype("category")).reset_index(drop=True)


def prostate_trial(path: Path) -> pd.DataFrame:
    """Prepare the GLFM paper's five columns of Byar and Green's prostate cancer trial.

    The file is Vanderbilt's prostate.csv.
    """
    trial = read_table(path)
    require_columns(["stage", "rx", "sz", "ap", "status"], list(trial), "The prostate study needs")
    status = trial["status"].astype("string")
    outcome = status.mask(status.notna(), "other death")
    for name, pattern in _OUTCOMES.items():
        outcome = outcome.mask(status.str.contains(pattern, na=False), name)
    treatment = trial["rx"].replace("placebo", "0").astype("string")
    milligrams = treatment.str.split().str[0].astype(float)
    # The paper has three dose levels, so 0.2 mg is merged with the placebo.
    dose = milligrams.mask(milligrams < 1, 0.0)
    columns = {"stage": trial["stage"], "dose": dose, "tumour_size": trial["sz"]}
    return pd.DataFrame(columns).assign(pap=trial["ap"], outcome=outcome)


def election_counties(path: Path) -> pd.DataFrame:
    """Prepare the GLFM paper's ten columns on the 1992 election, from Vanderbilt's counties.csv."""
    counties = read_table(path)
    demographics = ["state", "pop.density", "white", "college", "income", "farm"]
    names = [*demographics, "democrat", "republican", "Perot"]
    require_columns([*names, "age6574", "age75"], list(counties), "The counties study needs")
    return counties[names].assign(over_65=counties["age6574"] + counties["age75"])


def hiv_mutations(path: Path, n_positions: int = 10) -> pd.DataFrame:
    """Prepare the factor analysis paper's table, from the Stanford HIV database's PI_DataSet.txt.

    The table has a mutation indicator for each of the ``n_positions`` most often mutated protease
    positions, and the resistance to nelfinavir (``NFV``). In the file, "-" marks the wild type and
    "." a position that was not sequenced.
    """
    isolates, positions = read_table(path, missing=["NA"]), [f"P{n}" for n in range(1, 100)]
    require_columns([*positions, "NFV"], list(isolates), "The HIV study needs")
    residues = isolates[positions].mask(isolates[positions] == ".")
    complete = residues.notna().all(axis=1) & isolates["NFV"].notna()
    mutated = (residues[complete] != "-").astype(int)
    most_mutated = mutated.mean().nlargest(n_positions).index
    return mutated[most_mutated].assign(NFV=isolates["NFV"]).reset_index(drop=True)


def births(path: Path) -> pd.DataFrame:
    """Prepare the factor analysis paper's ten columns of R's catdata::birth.

    Only complete records of single births over 1,500 g are kept.
    """
    table = read_table(path)
    measures = ["WeightBefore", "HeightMother", "AgeMother", "Weight", "Term"]
    events = ["Previous", "Intensive", "Cesarean", "Induced", "Membranes"]
    require_columns([*measures, *events, "Twins"], list(table), "The birth study needs")
    table = table[[*measures, *events, "Twins"]].dropna().astype(float)
    table = table[(table["Twins"] == 0) & (table["Weight"] > 1500)].reset_index(drop=True)
    return pd.concat([table[measures], (table[events] > 0).astype(int)], axis=1)
