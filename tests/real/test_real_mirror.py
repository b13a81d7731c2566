"""A real compound's spectrum against a real library's."""

import mzloom
import polars as pl
import pytest
from viewer import serving


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.slow
def test_betaine_is_mirrored_in_a_notebook_and_in_the_viewer(data, tmp_path, browser):
    folder, options = data / "metabolomics", {"report": False, "settings": {"read.max_mz": 200}}
    library = folder / "ingalls_library_70ce.msp"
    result = mzloom.run(folder / "S30657.mzML.gz", tmp_path, library=library, **options)
    key = result.compounds.filter(name="Glycine betaine").collect()["compound_id"][0]
    (peaks,) = mzloom.plot_spectrum(result, key).to_dict()["datasets"].values()
    trimethylamine = pl.DataFrame(peaks).filter((pl.col("mz") - 59.073).abs() < 0.002)
    assert trimethylamine["height"].sign().to_list() == [1, -1]
    with serving(result) as server:
        (page := browser.new_page()).goto(server.address)
        page.fill("input[type=search]", "Glycine betaine")
        page.click("tbody tr")
        page.wait_for_selector(f"[data-spectrum='{key} 0'] canvas")
