import pytest


# The SDK warns on import. The classic schema is the one that every Grafana reads.
@pytest.mark.filterwarnings("ignore:Prefer using dashboardv2")
def test_the_committed_files_are_what_their_sources_give():
    from deploy.generate import generated_files

    for path, text in generated_files().items():
        assert path.read_text() == text, "run: python -m deploy.generate"
