"""What the methods paragraph says of labels."""

from mzloom.chemistry.labels import Labels
from mzloom.result import Result, is_isobaric


def label_sentences(result: Result) -> list[str]:
    manifest, sentences = result.manifest, []
    if kit := manifest.get("kit"):
        corrected = ", corrected for the lot's isotope impurities," * (
            "impurities" in manifest["inputs"]
        )
        least = manifest["settings"]["labels"]["min_purity"]
        sentences += [
            f"The reporter ions of the {kit}{corrected} were summed over each peptide's spectra.",
            f"Spectra with an isolation purity under {least:.0%} were left out, and the share of "
            "co-isolated peptides, as estimated from the data, was subtracted from the others.",
        ]
    if labels := Labels(**manifest["labels"]):
        sentences.append(
            f"Labelled forms ({labels.describe()}) were paired in each run and at each charge; a "
            "protein's ratio is the median of its peptides' ratios."
        )
    if "channels" not in result.tables:
        return sentences
    channels = result["channels"].collect()
    if channels["proline_conversion"].sum():
        sentences.append("The conversion of arginine to proline was measured and corrected for.")
    plexes = channels["plex"].n_unique()
    if plexes > 1 and channels.filter(role="bridge", status="ok")["plex"].n_unique() == plexes:
        shared = "their shared channel" if is_isobaric(result) else "a labelled standard"
        sentences.append(f"The {plexes:,} plexes were joined by each peptide's ratio to {shared}.")
    elif plexes > 1 and is_isobaric(result):
        sentences.append(
            f"The {plexes:,} plexes were joined by centring each peptide in each plex."
        )
    return sentences
