"""One protocol for fitting many data sets, and the ways that estimators meet it."""
