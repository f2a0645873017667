"""Riccati solvers, feedback laws and estimators."""

if __name__ == "control":
    raise ImportError(
        "'import control' found Stillwake's control/ folder, because Python was started in the "
        "root of the checkout. Import it as stillwake.control; for python-control, start Python "
        "in another folder or with -P."
    )
