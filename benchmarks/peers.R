# The R side of peers.py, which writes the folder of jobs, models and gaps. Usage: Rscript peers.R FOLDER
# Prints "case,package,version,CPU seconds an EM iteration" for each job whose package is installed.

folder <- commandArgs(trailingOnly = TRUE)[1]
table_of <- function(case, name) unname(as.matrix(read.table(file.path(folder, paste0(case, ".", name)))))

# `iterate(n)` runs about n iterations and returns how many. R's clock counts milliseconds, so n grows.
best_seconds <- function(iterate) {
  timed <- function(n) {
    used <- system.time(done <- iterate(n), gcFirst = FALSE)
    c(total = used[["user.self"]] + used[["sys.self"]], done = done)
  }
  iterate(1)
  n <- 1
  while ((first <- timed(n))[["total"]] < 0.1) n <- 2 * n
  runs <- cbind(first, timed(n), timed(n))
  min(runs["total", ] / runs["done", ])
}

# Calling the model's own emfit leaves out mapfit's set-up and its random start.
mapfit_iterations <- function(model, gaps) {
  data <- mapfit::data.frame.map.time(intervals = gaps)
  function(n) {
    options <- modifyList(mapfit::emoptions(), list(maxiter = n, abstol = 0, reltol = 0))
    suppressWarnings(model$copy()$emfit(data, options))$iter
  }
}

iterations <- function(case, method) {
  gaps <- scan(file.path(folder, paste0(case, ".gaps")), quiet = TRUE)
  D0 <- table_of(case, "D0")
  D1 <- table_of(case, "D1")
  uniform <- function(size) rep(1 / size, size)
  if (method == "general") {
    mapfit_iterations(mapfit::map(alpha = uniform(nrow(D0)), D0 = D0, D1 = D1), gaps)
  } else if (method == "branches") {
    ends <- which(rowSums(D1) > 0)
    shape <- diff(c(0, ends))
    rate <- rowSums(D1)[ends]
    P <- D1[ends, ends - shape + 1] / rate
    mapfit_iterations(mapfit::erhmm(shape = shape, rate = rate, P = P), gaps)
  } else {
    function(n) {
      for (i in seq_len(n)) HiddenMarkov::Estep.mmpp(gaps, D0 + D1, uniform(nrow(D0)), diag(D1))
      n
    }
  }
}

jobs <- read.csv(file.path(folder, "jobs.csv"))
for (i in seq_len(nrow(jobs))) {
  job <- jobs[i, ]
  if (requireNamespace(job$package, quietly = TRUE)) {
    seconds <- suppressMessages(best_seconds(iterations(job$case, job$method)))
    cat(sprintf("%d,%s,%s,%g\n", job$case, job$package, packageDescription(job$package)$Version, seconds))
  }
}
