from lyapjax.runtime import enable_float64, tune_cpu
enable_float64()
