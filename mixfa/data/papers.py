"""The source papers' tables, prepared as they describe from public files that the user has."""

import os

import pandas as pd

from mixfa.data.encoding import require_columns
from mixfa.data.reading import read_table

Path = str | os.PathLike[str]
_CARD = 1
_TAXI_RANGES = {"passenger_count": (1, 6), "trip_distance": (0.1, 40), "fare_amount": (1, 200)}


def taxi_trips(path: Path) -> pd.DataFrame:
    """Card-paid trips, from a file of New York's yellow taxi records."""
    trips = read_table(path).rename(
        columns={"tpep_pickup_datetime": "pickup_datetime", "PULocationID": "pickup_location_id"}
    )
    ranges = _TAXI_RANGES | {"pickup_location_id": (1, 263), "payment_type": (_CARD, _CARD)}
    require_columns([*ranges, "tip_amount", "pickup_datetime"], list(trips), "The taxi study needs")
    for name, limits in ranges.items():
        trips = trips[trips[name].between(*limits)]
    began = pd.to_datetime(trips["pickup_datetime"]).dt
    labels = {"day": began.day_name(), "hour": began.hour, "zone": trips["pickup_location_id"]}
    numbers = trips[["tip_amount", *_TAXI_RANGES]].astype(float)
    return numbers.join(pd.DataFrame(labels).astype("category")).reset_index(drop=True)
