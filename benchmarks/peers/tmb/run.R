# Fit counts.cpp: Rscript run.R LIBRARY FOLDER MODEL TASK.
# LIBRARY is a copy of the template, less its suffix, which is compiled on first use. FOLDER holds a file of
# doubles for each input, and gets one for each result. TASK is "fit", or "evidence" at the given theta.
suppressMessages(library(TMB))

arguments <- commandArgs(trailingOnly = TRUE)
library_path <- arguments[1]
folder <- arguments[2]
model <- arguments[3]
task <- arguments[4]

if (!file.exists(dynlib(library_path))) {
  compile(paste0(library_path, ".cpp"), flags = "-O2", framework = "TMBad", safebounds = FALSE)
}
dyn.load(dynlib(library_path))

read_doubles <- function(path) readBin(path, "double", file.size(path) / 8)
save_result <- function(name, values) writeBin(as.double(values), file.path(folder, "out", name))

paths <- list.files(file.path(folder, "in"), full.names = TRUE)
given <- setNames(lapply(paths, read_doubles), basename(paths))
data <- c(given, model = model, with_counts = 1, log_factorials = sum(lfactorial(given$y)))
start <- list(
  theta = given$theta, coefficients = numeric(2), u = numeric(given$sizes[1]), v = numeric(given$sizes[2])
)
invisible(loadNamespace("Matrix"))

# TMB is quickest with the coefficients among the random effects, and with its optional ordering.
began <- proc.time()
objective <- MakeADFun(
  data, start,
  random = c("coefficients", "u", "v"), DLL = basename(library_path), silent = TRUE
)
runSymbolicAnalysis(objective)
if (model == "car") objective <- normalize(objective, flag = "with_counts")

if (task == "evidence") {
  save_result("evidence", -objective$fn(given$theta) - sum(dnorm(given$theta, log = TRUE)))
} else {
  mode <- nlminb(objective$par, objective$fn, objective$gr)
  report <- sdreport(objective, mode$par, getReportCovariance = FALSE)
  save_result("seconds", (proc.time() - began)[["elapsed"]])
  save_result("converged", mode$convergence == 0 && report$pdHess)
  estimates <- as.list(report, "Estimate")
  errors <- as.list(report, "Std. Error")
  save_result("mean", c(estimates$theta, estimates$coefficients))
  save_result("sd", c(errors$theta, errors$coefficients))
}
