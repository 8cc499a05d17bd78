# The R peers of the state-space benchmarks. Each line of standard input is an expression, and the
# answer is one line: its seconds, and then its numbers.

tmb_compile <- function(source, folder) {
  file.copy(source, folder)
  stem <- file.path(folder, tools::file_path_sans_ext(basename(source)))
  if (!file.exists(TMB::dynlib(stem))) TMB::compile(paste0(stem, ".cpp"), "-O3")
  dyn.load(TMB::dynlib(stem))
  0
}

tmb_model <- function(y) {
  start <- list(mu = 0, atanh_phi = 0, log_sigma = log(0.5), x = numeric(length(y)))
  TMB::MakeADFun(list(y = y), start, random = "x", DLL = "poisson_ar", silent = TRUE)
}

tmb_gradient <- function(model, mu, phi, sigma) {
  point <- c(mu, atanh(phi), log(sigma))
  c(-model$fn(point), -model$gr(point))
}

tmb_fit <- function(y) {
  model <- tmb_model(y)
  found <- nlminb(model$par, model$fn, model$gr)
  TMB::sdreport(model, skip.delta.method = TRUE)
  c(found$par[1], tanh(found$par[2]), exp(found$par[3]))
}

kfas_model <- function(y, mu, phi, sigma) {
  library(KFAS)
  SSModel(
    y ~ -1 + SSMcustom(Z = 1, T = phi, R = 1, Q = sigma^2, P1 = sigma^2 / (1 - phi^2)),
    u = exp(mu), distribution = "poisson"
  )
}

# By default stochvol samples an approximate model, and this asks for the exact one.
stochvol_draws <- function(sampler, y, draws, last) {
  set.seed(1)
  found <- sampler(
    y, draws = draws, burnin = 1000, keeptime = "last", quiet = TRUE,
    expert = list(correct_model_misspecification = TRUE)
  )
  as.matrix(found$para[[1]])[, c("mu", "phi", "sigma", last)]
}

input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  began <- Sys.time()
  numbers <- eval(parse(text = line))
  seconds <- as.numeric(Sys.time() - began, units = "secs")
  cat("\nanswer", format(c(seconds, numbers), digits = 15), "\n")
  flush(stdout())
}
