"""The public entry points: the only place that joins studies, models, the cut and the checks."""
