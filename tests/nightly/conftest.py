import pytest

from tests.support.nights import NO_CHARTS


@pytest.fixture(autouse=True)
def plain_pages(monkeypatch):
    """Charts and sliders are most of a small night's time, and the page's own tests cover them."""
    monkeypatch.setattr("qnlog.report.page.charts_of", lambda _: NO_CHARTS)
    monkeypatch.setattr("qnlog.report.page.panel_data", lambda _: None)
