import os


class CUDARuntimeError(RuntimeError):
    pass


def driverGetVersion():
    return 13000


def runtimeGetVersion():
    return 13020


def getDeviceCount():
    return int(os.environ.get("STAND_IN_GPUS", 1))


def getDeviceProperties(device):
    return {"name": b"none (a stand-in on the host)", "totalGlobalMem": 0}
