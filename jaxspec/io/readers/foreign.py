"""Formats that the commands do not read: their names, and the Python that reads each."""

import re

_OBSPY = "obspy", "obspy.read(FILE)[0].data"
# By their first bytes: the name, the module to import, and the arguments of `psd`.
_FORMATS = {
    rb"CDF[\1\2\5]": ("NetCDF", "xarray", "xarray.open_dataset(FILE)[NAME]"),
    rb"\x89HDF": ("HDF5 or NetCDF-4", "h5py", "h5py.File(FILE)[NAME][:]"),
    rb"MATLAB 7\.3": (
        "MATLAB's -v7.3, unlike its -v7",
        "h5py",
        "h5py.File(FILE)[NAME][:].squeeze()",
    ),
    rb"SIMPLE  = {20}T": ("FITS", "astropy.io.fits", "astropy.io.fits.getdata(FILE)[NAME]"),
    rb"[\d \0]{6}[DRQM][ \0].{12}(\x07.|.\x07)|MS\x03": ("miniSEED", *_OBSPY),
    rb".{304}([\6\7]\0\0\0|\0\0\0[\6\7]).{132}.*-12345": ("SAC", *_OBSPY),
    rb"TDSm.\0\0\0": ("TDMS", "nptdms", "nptdms.TdmsFile(FILE)[GROUP][NAME][:]"),
}


def refuse(start: bytes) -> None:
    for pattern, (name, module, samples) in _FORMATS.items():
        if re.match(pattern, start, re.DOTALL):
            raise ValueError(
                f"its format is {name}, which the commands do not read. In Python, with your own "
                "values for the words in capitals:\n"
                f"    import jaxspec, {module}\n"
                f"    f, Pxx = jaxspec.psd({samples}, RATE)"
            )
