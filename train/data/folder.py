"""Where the real recordings are, and where to get them."""

from pathlib import Path

_SOURCES = {
    "broad": "the .mat files in data_mat/ of https://github.com/dlaidig/broad",
    "cube": "the tosses of https://github.com/DAIRLab/contact-nets (see docs/experiments.md)",
    "drone": "the ground truth of EuRoC MAV (see docs/experiments.md)",
    "emps": "DATA_EMPS.mat and DATA_EMPS_PULSES.mat of https://www.nonlinearbenchmark.org",
    "kitti": "KITTI's raw OXTS records as 00.npz and so on (see docs/experiments.md)",
    "silverbox": "SNLS80mV.csv of https://www.nonlinearbenchmark.org",
    "tanks": "dataBenchmark.csv of the cascaded tanks of https://www.nonlinearbenchmark.org",
    "drive": "the files in data/drive_0708 of https://github.com/rtklibexplorer/GNSS_IMU",
    "realvar": "the realvar data of https://github.com/lbelzile/ksm as realvar.npy, (250, 2, 2)",
    "starry_night": "dataset3.mat of https://github.com/utiasSTARS/msckf-swf-comparison",
    "storms": "storms.csv of https://github.com/tidyverse/dplyr",
    "wifibot": "the wifibot*.txt files of https://github.com/CAOR-MINES-ParisTech/ukfm",
}


class DataFolder:
    """The folder that holds one folder for each data set; None if the user named none."""

    def __init__(self, root: str | Path | None) -> None:
        self.root = Path(str(root)).expanduser() if root else None

    def find(self, name: str, file: str = "") -> Path:
        """The folder of the data set `name`, or a `file` in it."""
        source = _SOURCES[name]
        if self.root is None:
            raise ValueError(
                f"no data folder: put {source} in FOLDER/{name}, then set RIUKF_DATA=FOLDER "
                "or pass data=FOLDER"
            )
        path = self.root / name / file
        if not (path.is_file() or any(path.glob("*"))):
            raise ValueError(f"found no data at {path}: put {source} in {self.root / name}")
        return path
