# R's contenders in the race. The arguments are a folder of raw float64 files, the model, the family and the tolerance.
arguments <- commandArgs(TRUE)
read_vector <- function(name) {
    path <- file.path(arguments[1], name)
    if (file.exists(path)) readBin(path, "double", file.size(path) / 8)
}
y <- read_vector("y")
x <- read_vector("x")
dim(x) <- c(length(y), length(x) / length(y))
tol <- as.numeric(arguments[4])
family <- switch(arguments[3], binomial = binomial(), poisson = poisson(), gamma = Gamma("log"))
with_errors <- function(fit) coef(fit) + 0 * sqrt(diag(vcov(fit)))[seq_along(coef(fit))]

groups <- read_vector("groups")
event <- read_vector("event")
alpha <- read_vector("alpha")
l1_ratio <- read_vector("l1_ratio")
quantile_by <- function(method) function() quantreg::rq.fit(cbind(1, x), y, method = method, eps = tol)$coefficients
fit <- switch(arguments[2],
    glm = function() with_errors(glm(y ~ x, family = family, epsilon = tol)),
    rlm = function() coef(MASS::rlm(cbind(1, x), y, psi = MASS::psi.bisquare, acc = tol, maxit = 200)),
    fn = quantile_by("fn"),
    pfn = quantile_by("pfn"),
    survreg = function() with_errors(survival::survreg(survival::Surv(y, event) ~ x, rel.tolerance = tol)),
    polr = function() {
        fit <- MASS::polr(factor(y) ~ x, Hess = TRUE, control = list(reltol = tol, maxit = 1000))
        c(coef(fit), fit$zeta) + 0 * sqrt(diag(vcov(fit)))
    },
    clm = function() {
        fit <- ordinal::clm(factor(y) ~ x, control = list(gradTol = tol))
        c(fit$beta, fit$alpha) + 0 * sqrt(diag(vcov(fit)))
    },
    zeroinfl = function() {
        dist <- if (arguments[3] == "poisson") "poisson" else "negbin"
        with_errors(pscl::zeroinfl(y ~ x | x, dist = dist, reltol = tol))
    },
    geese = function() {
        control <- geepack::geese.control(epsilon = tol)
        design <- cbind(1, x)
        colnames(design) <- seq_len(ncol(design))
        geepack::geese.fit(design, y, groups, family = family, corstr = "exchangeable", control = control)$beta
    },
    glmnet = function() {
        path <- glmnet::glmnet(x, y, "binomial", alpha = l1_ratio, lambda = alpha, standardize = FALSE, thresh = tol)
        as.vector(as.matrix(coef(path)))
    }
)
invisible(loadNamespace(arguments[5]))
cat("ready\n")

# A short fit is repeated for half a second, which also takes in its compiling.
seconds <- c()
while (sum(seconds) < 0.5) {
    began <- Sys.time()
    found <- suppressWarnings(fit())
    seconds <- c(seconds, as.numeric(Sys.time() - began, units = "secs"))
}
cat(sprintf("%.17g", c(median(seconds), found)), "\n")
