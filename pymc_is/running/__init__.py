"""Running a user's expensive function so that no finished call is lost. Banks and `skbo` share it.

``runner``         cuts the calls into chunks, keeps the workers busy, and stops them in good order
``executors``      the workers: the user's executor, a Dask cluster, or processes of our own
``worker``         what runs on a worker
``interrupts``     Ctrl-C and other signals, held back while results are being saved
``blas``           one BLAS thread for each call
``checkpoints``    results in memory, or in a journal on disk
``files``          writes that happen whole or not at all
``locks``          one writer to a folder
``threads``        the library's own kernels at many points, on all cores
``chunks``         one evaluation of a kernel, on all cores
"""
