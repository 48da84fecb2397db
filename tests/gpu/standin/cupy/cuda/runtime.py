class CUDARuntimeError(RuntimeError):
    pass


def driverGetVersion():
    return 13000


def runtimeGetVersion():
    return 13020


def getDeviceCount():
    return 1
