"""The old place of `reports.pages`, until the listening test imports that."""

from fovbsm_jax.evaluation.reports.pages import (  # noqa: F401
    Html,
    ReportTable as Table,
    image,
    joined,
    number,
    page,
    section,
    svg,
    tag,
)
