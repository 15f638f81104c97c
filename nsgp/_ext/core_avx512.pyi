from nsgp._ext.core_portable import *  # noqa: F403
