# Times `run(sweeps)` and writes doubles to FOLDER/draws: its seconds, those and the seconds of its
# first calls, the process's peak bytes (NaN except on Linux), and then the columns of its `parts`.
report <- function(run, parts, rehearse = TRUE) {
  arguments <- commandArgs(trailingOnly = TRUE)
  elapsed <- function(code) system.time(code)[["elapsed"]]

  sink(nullfile())
  first <- elapsed(if (rehearse) for (i in 1:3) run(2)) # R compiles a function on its first calls
  set.seed(as.integer(arguments[3]))
  seconds <- elapsed(draws <- run(as.integer(arguments[2])))
  sink()

  status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status")
  peak <- 1024 * as.numeric(gsub("\\D", "", grep("^VmHWM", status, value = TRUE)))
  values <- unlist(lapply(draws[parts], as.vector), use.names = FALSE)
  writeBin(c(seconds, first + seconds, c(peak, NaN)[1], values), file.path(arguments[1], "draws"))
}
