"""The table whose matrices ``covariances.R`` fits."""

import reference


def tables():
    return {"scores": reference.tables()["scores"]}
