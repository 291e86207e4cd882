import pytest


@pytest.fixture(autouse=True)
def plain_pages(monkeypatch):
    """Charts and sliders are most of a small night's time, and the page's own tests cover them."""
    no_charts = {f"{place}_charts": [] for place in ("own", "behavior", "trial", "modelled", "plan")}
    monkeypatch.setattr("qnlog.report.page.charts_of", lambda _: no_charts)
    monkeypatch.setattr("qnlog.report.page.panel_data", lambda _: None)
