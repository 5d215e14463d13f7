# Usage: Rscript peers.R PACKAGE DATA.csv. Prints the seconds for one fit with standard errors.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2])

# The chance of a yes under ForcedResponse(0.111, 0.111), as a link.
forced <- make.link("logit")
forced$name <- "forced response"
forced$linkinv <- function(eta) 0.111 + 0.778 * plogis(eta)
forced$mu.eta <- function(eta) pmax(0.778 * dlogis(eta), .Machine$double.eps)
forced$linkfun <- function(mu) qlogis((mu - 0.111) / 0.778)

fit <- switch(arguments[1],
  lme4 = function() {
    groups <- paste0("(1 | ", intersect(c("person", "question"), names(data)), ")")
    glmer(reformulate(c("x", groups), "y0"), data, binomial(forced))
  },
  ordinal = function() clm(factor(y0) ~ ., data = data),
  VGAM = function() vglm(cbind(y0, y1) ~ ., binom2.or(zero = 3), data = data)
)
cat(system.time(suppressWarnings(vcov(fit())))[["elapsed"]])
