# Writes rows.csv and answers.json beside this file: Rscript tests/answers/make_answers.R
#
# A case holds a call of gpuirls and what R answers to the same question. The answers are keyed by the attributes of a
# `Fit`, and the coefficients keep R's names. R's default tolerances leave errors far above those that the tests allow,
# so every fit here is run until it stops moving.

PACKAGES <- c(
  "MASS", "nnet", "ordinal", "logistf", "pscl", "sandwich", "survival", "quantreg", "glmnet", "fixest", "gee",
  "jsonlite"
)
for (package in PACKAGES) suppressPackageStartupMessages(library(package, character.only = TRUE))

# A warning from a fit may mean that it has not converged, and then its answer must not be recorded.
options(warn = 2)

FOLDER <- dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)))
SEED <- 7
SITES <- 25
VISITS <- 12
ROWS <- SITES * VISITS
DECIMALS <- 3 # of the data
DIGITS <- 11 # of the answers
MAX_ITER <- 10000
RESTARTS <- 8
# optim's Hessian is a difference of gradients, and its default step of 1e-3 leaves an error near 1e-6.
HESSIAN_STEP <- 1e-5

# The data ---------------------------------------------------------------------------------------------------------

make_rows <- function() {
  set.seed(SEED)
  site <- rep(seq_len(SITES), each = VISITS)
  visit <- rep(seq_len(VISITS), SITES)
  x <- rnorm(ROWS)
  z <- runif(ROWS, -1, 1) + 0.2 * x
  soil <- sample(c("clay", "loam", "sand"), ROWS, replace = TRUE)
  shift <- runif(ROWS, -0.3, 0.3)
  eta <- 0.4 * x - 0.5 * z + 0.4 * (soil == "sand") + rnorm(SITES, sd = 0.3)[site] + rnorm(VISITS, sd = 0.2)[visit]
  trials <- sample(3:9, ROWS, replace = TRUE)
  wins <- rbinom(ROWS, trials, plogis(eta))
  life <- exp(2 + eta) * rweibull(ROWS, 2)
  end <- runif(ROWS, 3, 30)
  # A life is seen exactly, or only between two inspections. An empty cell is an open end.
  exact <- runif(ROWS) < 0.3
  lower <- ifelse(exact, life, ifelse(life < 3, NA, pmin(3 * floor(life / 3), 15)))
  upper <- ifelse(exact, life, ifelse(life > 15, NA, 3 * ceiling(life / 3)))
  rows <- data.frame(
    site, visit, soil, x, z, shift, trials, wins,
    noise = rnorm(ROWS),
    w = runif(ROWS, 0.5, 2),
    times = sample(3, ROWS, replace = TRUE),
    y = 1 + eta + 0.6 * rt(ROWS, 3),
    hit = rbinom(ROWS, 1, plogis(1.5 * eta)),
    count = rpois(ROWS, exp(1.5 + 0.6 * eta + shift)),
    burst = rnbinom(ROWS, size = 3, mu = exp(1.6 + eta + shift)) * (runif(ROWS) > plogis(z - 1.2)),
    size = rgamma(ROWS, 8, 8 / exp(1 + 0.3 * eta)),
    grade = findInterval(1.5 * eta + rlogis(ROWS), c(-1, 0.2, 1.4)) + 1,
    crop = c("oat", "rye", "wheat")[max.col(cbind(0, eta, z - eta) - log(rexp(3 * ROWS)))],
    time = pmin(life, end), seen = as.integer(life < end), lower, upper
  )
  # Every flagged row is a hit, which separates the data.
  rows$flag <- as.integer(rows$hit == 1 & visit == 1)
  rapply(rows, round, "numeric", how = "replace", digits = DECIMALS)
}

# R fits what it reads back, so that both sides see the same rounded numbers.
write.csv(make_rows(), file.path(FOLDER, "rows.csv"), row.names = FALSE, quote = FALSE, na = "")
rows <- read.csv(file.path(FOLDER, "rows.csv"), stringsAsFactors = TRUE)
# Frequency weights mean repeated rows, so that is what R is given.
repeated <- rows[rep(seq_len(ROWS), rows$times), ]

# Recording --------------------------------------------------------------------------------------------------------

cases <- list()

# `call` comes from `ours`.
record <- function(name, call, answers) {
  stopifnot(is.null(cases[[name]]))
  case <- c(call, list(names = I(names(answers$params)), answers = answers))
  cases[[name]] <<- case
}

ours <- function(.model, .formula, ...) list(model = .model, formula = .formula, options = list(...))
errors <- function(covariance) sqrt(diag(covariance))
with_errors <- function(params, covariance) list(params = params, bse = errors(covariance)[seq_along(params)])
likelihood <- function(fit) list(llf = as.numeric(logLik(fit)), aic = AIC(fit))

# A fit stops once its objective is flat, when its coefficients have only half their digits. Each restart adds steps.
# `fit_from` takes the previous fit, which is NULL at first.
restarted <- function(fit_from) Reduce(function(last, round) fit_from(last), seq_len(RESTARTS), NULL, simplify = FALSE)

# glm --------------------------------------------------------------------------------------------------------------

GLM_CONTROL <- glm.control(epsilon = 1e-14, maxit = MAX_ITER)

# The arguments go by value, so that anova, drop1 and sandwich can evaluate the call again.
full_glm <- function(formula, family, data = rows, start = NULL, ...) {
  fit <- restarted(function(last) {
    from <- if (is.null(last)) start else coef(last)
    do.call(glm, list(as.formula(formula), family, data, start = from, control = GLM_CONTROL, ...))
  })
  stopifnot(fit$converged)
  fit
}

glm_answers <- function(fit, has_likelihood = TRUE, dispersion = NULL) {
  report <- summary(fit, dispersion = dispersion)
  c(
    with_errors(coef(fit), report$cov.scaled),
    list(
      pvalues = coef(report)[, 4], deviance = deviance(fit), null_deviance = fit$null.deviance,
      scale = report$dispersion, nobs = nobs(fit), df_resid = df.residual(fit)
    ),
    if (has_likelihood) likelihood(fit)
  )
}

FAMILIES <- list(
  gaussian = list(make = gaussian, response = "size", links = c("identity", "log", "inverse")),
  binomial = list(make = binomial, response = "hit", links = c("logit", "probit", "cloglog", "cauchit")),
  quasibinomial = list(make = quasibinomial, response = "cbind(wins, trials - wins)", links = "logit"),
  poisson = list(make = poisson, response = "count", links = c("log", "sqrt", "identity")),
  quasipoisson = list(make = quasipoisson, response = "burst", links = "log"),
  gamma = list(make = Gamma, response = "size", links = c("inverse", "log", "identity")),
  inverse_gaussian = list(make = inverse.gaussian, response = "size", links = c("inverse_squared", "log"))
)
for (name in names(FAMILIES)) {
  family <- FAMILIES[[name]]
  formula <- paste(family$response, "~ x + z + soil")
  for (link in family$links) {
    fit <- full_glm(formula, do.call(family$make, list(sub("inverse_squared", "1/mu^2", link))))
    record(
      paste("glm", name, link, sep = "-"), ours("glm", formula, family = name, link = link),
      glm_answers(fit, has_likelihood = !startsWith(name, "quasi"))
    )
  }
}

f <- "cbind(wins, trials - wins) ~ x * soil"
record("glm-trials", ours("glm", f, family = "binomial"), glm_answers(full_glm(f, binomial())))
f <- "I(wins / trials) ~ x + z"
record(
  "glm-proportions", ours("glm", f, family = "binomial", weights = "trials"),
  glm_answers(full_glm(f, binomial(), weights = rows$trials))
)
f <- "count ~ x + z + soil"
record(
  "glm-weights-offset", ours("glm", f, family = "poisson", weights = "w", offset = "shift"),
  glm_answers(full_glm(f, poisson(), weights = rows$w, offset = rows$shift))
)
f <- "size ~ x + z + soil"
record(
  "glm-gamma-weights", ours("glm", f, family = "gamma", link = "log", weights = "w"),
  glm_answers(full_glm(f, Gamma("log"), weights = rows$w))
)
record(
  "glm-frequencies", ours("glm", f, family = "gamma", link = "log", weights = "w", freq_weights = "times"),
  glm_answers(full_glm(f, Gamma("log"), repeated, weights = repeated$w))
)
f <- "y ~ 0 + x + z"
record("glm-no-intercept", ours("glm", f), glm_answers(full_glm(f, gaussian())))

f <- "y ~ x * soil + z"
fit <- lm(f, rows, weights = w)
record(
  "wls", ours("wls", f, weights = "w"),
  c(
    with_errors(coef(fit), vcov(fit)), likelihood(fit),
    list(bic = BIC(fit), scale = sigma(fit)^2, deviance = deviance(fit), conf_int = confint(fit))
  )
)

f <- "burst ~ x + z + soil"
record(
  "negative-binomial-fixed", ours("glm", f, family = "negative_binomial", theta = 2),
  glm_answers(full_glm(f, negative.binomial(2)), dispersion = 1)
)

record_glm_nb <- function(name, call, formula, weight) {
  fit <- restarted(function(last) {
    from <- if (!is.null(last)) list(start = coef(last), init.theta = last$theta)
    control <- glm.control(epsilon = 1e-12, maxit = 100)
    do.call(glm.nb, c(list(as.formula(formula), rows, weights = weight, control = control), from))
  })
  answers <- list(theta = fit$theta, deviance = deviance(fit))
  record(name, call, c(with_errors(coef(fit), vcov(fit)), likelihood(fit), answers))
}
record_glm_nb("negative-binomial", ours("glm", f, family = "negative_binomial"), f, rep(1, ROWS))
record_glm_nb(
  "negative-binomial-weights-offset", ours("glm", f, family = "negative_binomial", weights = "w", offset = "shift"),
  paste(f, "+ offset(shift)"), rows$w
)

# Sandwiches -------------------------------------------------------------------------------------------------------

# `plain` is the call without a covariance, and `variances` names the sandwiches to record.
record_sandwiches <- function(name, plain, fit, variances, params = coef(fit)) {
  for (variance in variances) {
    groups <- switch(variance, cluster = "site", `two-way` = c("site", "visit"))
    call <- plain
    if (is.null(groups)) {
      call$options$cov <- variance
      covariance <- if (variance == "HC0") sandwich(fit) else vcovHC(fit, type = variance)
    } else {
      call$options[c("cov", "groups")] <- list("cluster", groups)
      covariance <- vcovCL(fit, cluster = rows[groups], type = "HC0")
    }
    record(paste(name, variance, sep = "-"), call, with_errors(params, covariance))
  }
}

SANDWICHES <- c("HC0", "HC1", "HC2", "HC3", "cluster", "two-way")
f <- "y ~ x + z"
record_sandwiches("wls", ours("wls", f, weights = "w"), lm(f, rows, weights = w), SANDWICHES)
f <- "hit ~ x + z"
record_sandwiches(
  "probit", ours("glm", f, family = "binomial", link = "probit"), full_glm(f, binomial("probit")), SANDWICHES
)
f <- "burst ~ x + z"
record_sandwiches(
  "poisson", ours("glm", f, family = "poisson", weights = "w", offset = "shift"),
  full_glm(f, poisson(), weights = rows$w, offset = rows$shift), SANDWICHES
)
record_sandwiches(
  "poisson-frequencies", ours("glm", f, family = "poisson", freq_weights = "times"),
  full_glm(f, poisson(), repeated), c("HC1", "HC3")
)

# Tests of terms, and profiles -------------------------------------------------------------------------------------

# R's first row is the null or the full model, which gpuirls leaves out. The last column is always the p-value.
term_table <- function(table, deviance, statistic) {
  table <- table[-1, ]
  list(
    terms = I(rownames(table)), df = table$Df, deviance = table[[deviance]], statistic = table[[statistic]],
    pvalue = table[[ncol(table)]]
  )
}

# confint interpolates between the points of a profile, so a fine grid is needed for it to give six digits.
PROFILE_STEP <- 0.02
PROFILE_POINTS <- 500

record_terms <- function(name, call, fit, estimates_dispersion) {
  test <- if (estimates_dispersion) "F" else "Chisq"
  record(name, call, list(
    params = coef(fit),
    anova = term_table(anova(fit, test = test), "Resid. Dev", if (estimates_dispersion) "F" else "Deviance"),
    drop1 = term_table(drop1(fit, test = test), "Deviance", if (estimates_dispersion) "F value" else "LRT"),
    profile = confint(profile(fit, del = PROFILE_STEP, maxsteps = PROFILE_POINTS))
  ))
}

f <- "hit ~ z + x * soil"
record_terms("terms-binomial", ours("glm", f, family = "binomial"), full_glm(f, binomial()), FALSE)
f <- "count ~ x + soil + noise"
record_terms(
  "terms-poisson", ours("glm", f, family = "poisson", weights = "w", offset = "shift"),
  full_glm(f, poisson(), weights = rows$w, offset = rows$shift), FALSE
)
f <- "size ~ x + soil + noise"
record_terms("terms-gamma", ours("glm", f, family = "gamma", link = "log"), full_glm(f, Gamma("log")), TRUE)

# Firth's fit ------------------------------------------------------------------------------------------------------

# logistf's own covariance counts the pseudo-observations of the penalty. gpuirls gives that of the plain likelihood,
# so it is made here from logistf's fitted chances.
record_firth <- function(name, formula) {
  fit <- logistf(
    as.formula(formula), rows,
    control = logistf.control(maxit = MAX_ITER, lconv = 1e-11, gconv = 1e-11, xconv = 1e-11),
    plcontrol = logistpl.control(maxit = MAX_ITER, lconv = 1e-10, xconv = 1e-10)
  )
  weighted <- model.matrix(as.formula(formula), rows) * sqrt(fit$predict * (1 - fit$predict))
  answers <- c(with_errors(coef(fit), solve(crossprod(weighted))), list(profile = confint(fit)))
  record(name, ours("glm", formula, family = "binomial", firth = TRUE), answers)
}
record_firth("firth", "hit ~ x + z + soil")
record_firth("firth-separated", "hit ~ x + z + flag")

# Classes ----------------------------------------------------------------------------------------------------------

f <- "crop ~ x + z + soil"
# multinom's line search stalls about 4e-7 from the maximum, and so sets the tolerance of the tests.
record_multinom <- function(name, call, weight) {
  arguments <- list(as.formula(f), rows, weights = weight, Hess = TRUE, reltol = 0, maxit = MAX_ITER, trace = FALSE)
  fit <- do.call(multinom, arguments)
  stopifnot(fit$convergence == 0)
  params <- setNames(c(t(coef(fit))), rownames(vcov(fit)))
  record(name, call, c(with_errors(params, vcov(fit)), likelihood(fit), list(deviance = deviance(fit))))
}
record_multinom("multinomial", ours("glm", f, family = "multinomial"), rep(1, ROWS))
record_multinom("multinomial-weights", ours("glm", f, family = "multinomial", weights = "w"), rows$w)

# sandwich has no method for multinom. A Poisson fit with a row for each observation and class, and an effect for each
# observation, has the same slopes and scores, so clustering it by observation gives the multinomial's HC0.
classes <- levels(rows$crop)
observation <- rep(seq_len(ROWS), length(classes))
long <- list(
  chosen = as.integer(rows$crop[observation] == rep(classes, each = ROWS)),
  slopes = diag(length(classes))[, -1] %x% model.matrix(as.formula(f), rows),
  observation = factor(observation)
)
fit <- full_glm("chosen ~ 0 + slopes + observation", poisson(), long)
multinomial_names <- cases$multinomial$names
params <- setNames(coef(fit)[seq_along(multinomial_names)], multinomial_names)
stopifnot(all.equal(params, cases$multinomial$answers$params, tolerance = 1e-6))
record(
  "multinomial-HC0", ours("glm", f, family = "multinomial", cov = "HC0"),
  with_errors(params, vcovCL(fit, cluster = observation, type = "HC0", cadjust = FALSE))
)
record(
  "multinomial-cluster", ours("glm", f, family = "multinomial", cov = "cluster", groups = "site"),
  with_errors(params, vcovCL(fit, cluster = rows$site[observation], type = "HC0"))
)

f <- "grade ~ x + z + soil"
ORDINAL_PARAMETERS <- 7
full_polr <- function(link) {
  control <- list(reltol = 0, maxit = MAX_ITER, ndeps = rep(HESSIAN_STEP, ORDINAL_PARAMETERS))
  method <- sub("logit", "logistic", link)
  fit <- polr(factor(grade) ~ x + z + soil, rows, Hess = TRUE, method = method, control = control)
  stopifnot(fit$convergence == 0)
  fit
}
# The cauchit link is left out because R puts the outer thresholds at a finite number, which its tails can feel.
for (link in c("logit", "probit", "cloglog")) {
  fit <- full_polr(link)
  record(
    paste0("ordinal-", link), ours("glm", f, family = "ordinal", link = link),
    c(with_errors(c(coef(fit), fit$zeta), vcov(fit)), likelihood(fit), list(deviance = deviance(fit)))
  )
}
fit <- full_polr("logit")
record_sandwiches("ordinal", ours("glm", f, family = "ordinal"), fit, c("HC0", "cluster"), c(coef(fit), fit$zeta))

fit <- clm(factor(grade) ~ x + z + soil + offset(shift), data = rows, weights = w, control = list(gradTol = 1e-10))
slopes_first <- c(names(fit$beta), names(fit$alpha))
record(
  "ordinal-weights-offset", ours("glm", f, family = "ordinal", weights = "w", offset = "shift"),
  c(with_errors(coef(fit)[slopes_first], vcov(fit)[slopes_first, slopes_first]), likelihood(fit))
)

# Zero inflation ---------------------------------------------------------------------------------------------------

full_zeroinfl <- function(formula, dist, coefficients, data = rows) {
  steps <- rep(HESSIAN_STEP, coefficients + (dist == "negbin"))
  fit <- restarted(function(last) {
    from <- if (!is.null(last)) c(last$coefficients, theta = last$theta)
    control <- zeroinfl.control(start = from, maxit = MAX_ITER, reltol = 0, ndeps = steps)
    zeroinfl(formula, data, dist = dist, control = control)
  })
  stopifnot(fit$converged)
  fit
}
zeroinfl_answers <- function(fit) c(with_errors(coef(fit), vcov(fit)), likelihood(fit), theta = fit$theta)

f <- "burst ~ x + z"
inflated_poisson <- ours("glm", f, family = "poisson", inflation = "z", offset = "shift")
fit <- full_zeroinfl(burst ~ x + z + offset(shift) | z, "poisson", 5)
record("inflated-poisson", inflated_poisson, zeroinfl_answers(fit))
record_sandwiches("inflated-poisson", inflated_poisson, fit, c("HC0", "cluster"))
record(
  "inflated-negative-binomial", ours("glm", f, family = "negative_binomial", inflation = "z"),
  zeroinfl_answers(full_zeroinfl(burst ~ x + z | z, "negbin", 5))
)
record(
  "inflated-frequencies", ours("glm", f, family = "negative_binomial", inflation = "1", freq_weights = "times"),
  zeroinfl_answers(full_zeroinfl(burst ~ x + z | 1, "negbin", 4, repeated))
)

# Robust and quantile fits -----------------------------------------------------------------------------------------

f <- "y ~ x + z + soil"
full_rlm <- function(...) {
  fit <- do.call(rlm, list(as.formula(f), rows, acc = 1e-13, maxit = MAX_ITER, ...))
  stopifnot(fit$converged)
  fit
}
rlm_answers <- function(fit) list(params = coef(fit), bse = coef(summary(fit))[, 2], scale = fit$s)

for (norm in c("huber", "bisquare", "hampel")) {
  record(paste0("rlm-", norm), ours("rlm", f, norm = norm), rlm_answers(full_rlm(psi = get(paste0("psi.", norm)))))
}
record("rlm-proposal-2", ours("rlm", f, norm = "huber", scale = "huber"), rlm_answers(full_rlm(scale.est = "Huber")))
record("rlm-tuning", ours("rlm", f, norm = "huber", tuning = 2), rlm_answers(full_rlm(k = 2)))
record("rlm-weights", ours("rlm", f, norm = "huber", weights = "w"), rlm_answers(full_rlm(weights = rows$w)))
record_sandwiches("rlm", ours("rlm", f, norm = "huber"), full_rlm(), c("HC0", "cluster"))

# There is no factor here, since dummies can make the optimum a whole face, of which each solver picks its own corner.
f <- "y ~ x + z"
# The loss that rq reports leaves out the weights that it minimized with, so it is summed from the residuals.
rq_answers <- function(fit, weight = 1) {
  loss <- resid(fit) * (fit$tau - (resid(fit) < 0))
  list(params = coef(fit), bse = coef(summary(fit, se = "ker"))[, 2], objective = sum(weight * loss))
}
for (tau in c(0.15, 0.5, 0.9)) {
  record(paste0("quantile-", tau), ours("quantile", f, tau = tau), rq_answers(rq(as.formula(f), tau, rows)))
}
record(
  "quantile-weights", ours("quantile", f, tau = 0.3, weights = "w"),
  rq_answers(rq(as.formula(f), 0.3, rows, weights = w), rows$w)
)

# Survival ---------------------------------------------------------------------------------------------------------

full_survreg <- function(formula, ...) {
  control <- survreg.control(maxiter = MAX_ITER, rel.tolerance = 1e-13)
  fit <- do.call(survreg, list(as.formula(formula), rows, control = control, ...))
  stopifnot(fit$iter < MAX_ITER)
  fit
}
survreg_answers <- function(fit) c(with_errors(coef(fit), vcov(fit)), likelihood(fit), scale = fit$scale)

CENSORING <- list(
  right = list(
    response = "Surv(time, seen)",
    laws = c("weibull", "exponential", "lognormal", "loglogistic", "gaussian", "logistic")
  ),
  left = list(response = "Surv(time, seen, type='left')", laws = c("weibull", "gaussian")),
  interval = list(response = "Surv(lower, upper, type='interval2')", laws = c("weibull", "lognormal", "loglogistic"))
)
for (kind in names(CENSORING)) {
  f <- paste(CENSORING[[kind]]$response, "~ x + z + soil")
  for (law in CENSORING[[kind]]$laws) {
    record(paste("aft", kind, law, sep = "-"), ours("aft", f, dist = law), survreg_answers(full_survreg(f, dist = law)))
  }
}

f <- "Surv(time, seen) ~ x + z + soil"
record(
  "aft-weights-offset", ours("aft", f, weights = "w", offset = "shift"),
  survreg_answers(full_survreg(paste(f, "+ offset(shift)"), weights = rows$w))
)
for (law in c("weibull", "exponential", "lognormal")) {
  name <- paste0("aft-", law)
  record(
    paste0(name, "-HC0"), ours("aft", f, dist = law, cov = "HC0"),
    survreg_answers(full_survreg(f, dist = law, robust = TRUE))
  )
  record_sandwiches(name, ours("aft", f, dist = law), full_survreg(f, dist = law), "cluster")
}

# Penalties and bounds ---------------------------------------------------------------------------------------------

TERMS <- "x + z + noise + soil"
COLUMNS <- model.matrix(reformulate(TERMS), rows)[, -1]
RESPONSES <- c(gaussian = "y", binomial = "hit", poisson = "count")
glmnet.control(thresh = 1e-24, maxit = 1e7, epsnr = 1e-14, mxitnr = MAX_ITER)

# `theirs` holds glmnet's further arguments, and the dots hold those of gpuirls.
record_glmnet <- function(name, family, lambda, mix, theirs = list(), ...) {
  response <- RESPONSES[[family]]
  fit <- do.call(glmnet, c(list(COLUMNS, rows[[response]], family, alpha = mix, lambda = lambda), theirs))
  stopifnot(fit$jerr == 0)
  penalty <- if (lambda > 0) list(alpha = lambda, l1_ratio = mix)
  call <- do.call(ours, c(list("glm", paste(response, "~", TERMS), family = family, ...), penalty))
  record(name, call, list(params = as.matrix(coef(fit))[, 1]))
}

MIXES <- c(ridge = 0, `elastic-net` = 0.5, lasso = 1)
LAMBDAS <- c(gaussian = 0.08, binomial = 0.03, poisson = 0.15)
for (family in names(RESPONSES)) {
  for (mix in names(MIXES)) record_glmnet(paste(mix, family, sep = "-"), family, LAMBDAS[[family]], MIXES[[mix]])
}
record_glmnet("elastic-net-unstandardized", "binomial", 0.01, 0.5, list(standardize = FALSE), standardize = FALSE)
record_glmnet(
  "elastic-net-weights-offset", "poisson", 0.15, 0.5, list(weights = rows$w, offset = rows$shift),
  weights = "w", offset = "shift"
)
factors <- c(0, 1, 2, 1, 0.5)
record_glmnet("lasso-factors", "gaussian", 0.05, 1, list(penalty.factor = factors), penalty_factors = factors)

# NA is written as null, which gpuirls reads as an open end.
limits <- list(lower.limits = c(-Inf, -0.1, -Inf, 0, 0), upper.limits = c(0.15, Inf, Inf, 1, 1))
bounds <- list(x = c(NA, 0.15), z = c(-0.1, NA), soil = c(0, 1))
record_glmnet("bounds", "poisson", 0, 1, limits, bounds = bounds)
record_glmnet("bounds-lasso", "binomial", 0.01, 1, limits, bounds = bounds)

# Absorbed effects -------------------------------------------------------------------------------------------------

# The dots go to gpuirls. fixest makes its covariance from the weights of its last step but one, so it is restarted too.
record_fixest <- function(name, formula, their_family, vcov, theirs = list(), ...) {
  common <- c(list(as.formula(formula), rows, vcov = vcov, fixef.tol = 1e-11, fixef.rm = "none"), theirs)
  fit <- if (is.null(their_family)) {
    do.call(feols, common)
  } else {
    restarted(function(last) {
      from <- if (!is.null(last)) list(etastart = last$linear.predictors)
      do.call(feglm, c(common, list(family = their_family, glm.tol = 1e-12, glm.iter = MAX_ITER), from))
    })
  }
  answers <- list(
    params = coef(fit), bse = c(se(fit)), pvalues = c(pvalue(fit)), deviance = deviance(fit), nobs = nobs(fit)
  )
  # fixest tests a GLM's coefficients by the normal law, where gpuirls uses t for clusters with every family.
  if (!is.null(their_family) && !identical(vcov, "iid")) answers$pvalues <- NULL
  record(name, ours("glm", formula, ...), answers)
}

f <- "y ~ x + z | site + visit"
record_fixest("absorbed-linear", f, NULL, "iid")
record_fixest("absorbed-linear-HC1", f, NULL, "hetero", cov = "HC1")
record_fixest(
  "absorbed-linear-cluster", f, NULL, ~site, list(weights = ~w), weights = "w", cov = "cluster", groups = "site"
)
record_fixest("absorbed-linear-two-way", f, NULL, ~ site + visit, cov = "cluster", groups = c("site", "visit"))
record_fixest("absorbed-pairs", "y ~ x + z | site + visit^soil", NULL, "iid")
record_fixest("small-sample", "y ~ x + z", NULL, ~site, cov = "cluster", groups = "site", small_sample = TRUE)
record_fixest(
  "absorbed-poisson-cluster", "count ~ x + z | site + visit", poisson(), ~site, list(offset = ~shift),
  family = "poisson", offset = "shift", cov = "cluster", groups = "site"
)
record_fixest(
  "absorbed-logit-cluster", "hit ~ x + z | visit", binomial(), ~site,
  family = "binomial", cov = "cluster", groups = "site"
)

# fenegbin's covariance treats theta as a parameter, where glm.nb and gpuirls hold it fixed, so the errors are left out.
f <- "burst ~ x + z | visit"
fit <- fenegbin(as.formula(f), rows, fixef.tol = 1e-11, opt.control = list(rel.tol = 1e-12, sing.tol = 0))
stopifnot(fit$convStatus)
record(
  "absorbed-negative-binomial", ours("glm", f, family = "negative_binomial"),
  list(params = coef(fit)[c("x", "z")], theta = unname(fit$theta), llf = as.numeric(logLik(fit)))
)

# Estimating equations ---------------------------------------------------------------------------------------------

# gee prints its starting values whatever it is told.
record_gee <- function(name, formula, family, theirs, ...) {
  arguments <- list(as.formula(formula), quote(site), rows, family = family, tol = 1e-12, maxiter = MAX_ITER)
  capture.output(fit <- suppressMessages(do.call(gee, c(arguments, theirs))))
  stopifnot(fit$error == 0)
  answers <- c(with_errors(coef(fit), fit$robust.variance), scale = fit$scale)
  if (theirs$corstr == "exchangeable") answers$corr_param <- fit$working.correlation[1, 2]
  record(name, ours("gee", formula, family = family, groups = "site", ...), answers)
}

for (family in names(RESPONSES)) {
  f <- paste(RESPONSES[[family]], "~ x + z + soil")
  for (corr in c("independence", "exchangeable")) {
    record_gee(paste("gee", corr, family, sep = "-"), f, family, list(corstr = corr), corr = corr)
  }
}
# The packages estimate AR(1) each in its own way, so the correlation is given.
rho <- 0.3
record_gee(
  "gee-ar1-fixed", "count ~ x + z", "poisson", list(corstr = "fixed", R = toeplitz(rho^(seq_len(VISITS) - 1))),
  corr = "ar1", time = "visit", corr_param = rho
)

# Nonlinear least squares ------------------------------------------------------------------------------------------

# The curve is written so that both languages can evaluate it. Its exact derivatives let nls reach a tight tolerance.
record_nls <- function(name, curve, start, weight, ...) {
  model <- deriv(str2lang(curve), names(start), c("x", names(start)))
  formula <- as.formula(sprintf("size ~ model(x, %s)", toString(names(start))))
  control <- nls.control(maxiter = MAX_ITER, tol = 1e-8)
  fit <- do.call(nls, list(formula, rows, start, control = control, weights = weight))
  answers <- list(scale = sigma(fit), df_resid = df.residual(fit))
  record(name, ours("nls", paste("size ~", curve), start = start, ...), c(with_errors(coef(fit), vcov(fit)), answers))
}
record_nls("nls", "level * exp(rate * x)", list(level = 1, rate = 0), rep(1, ROWS))
record_nls("nls-weights", "top / (1 + exp(-rate * x))", list(top = 4, rate = 0.5), rows$w, weights = "w")

# The file ---------------------------------------------------------------------------------------------------------

# One case to a line keeps the file small and its differences readable.
as_json <- function(value) toJSON(value, auto_unbox = TRUE, digits = I(DIGITS), na = "null")
versions <- c(list(R = format(getRversion())), lapply(setNames(nm = PACKAGES), packageDescription, fields = "Version"))
lines <- sprintf('"%s": %s', names(cases), vapply(cases, as_json, ""))
writeLines(
  c(sprintf('{"versions": %s,', as_json(versions)), '"cases": {', paste(lines, collapse = ",\n"), "}}"),
  file.path(FOLDER, "answers.json")
)
