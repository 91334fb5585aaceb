# Simulate the tables, and record what R's packages make of them. In this folder: Rscript record.R
#
# cases.csv lists the calls of did. recorded.csv gets the numbers, and versions.csv their makers.

suppressMessages({
  library(did)
  library(DRDID)
  library(fixest)
  library(bacondecomp)
})

# Tables --------------------------------------------------------------------------------------

# Cohorts differ in their covariates, on which trends depend, and effects vary with both.
simulate <- function(units, periods = 5) {
  x <- rnorm(units)
  z <- rbinom(units, 1, 0.5)
  cohort <- sapply(x + z, function(s) sample(c(0, 3, 4, 5), 1, prob = exp(c(0.3, 0.4 * s, -0.3 * s, 0))))
  people <- data.frame(unit = seq_len(units), cohort, x, z, w = runif(units, 0.5, 2), level = rnorm(units))
  rows <- merge(people, data.frame(time = seq_len(periods)))
  exposed <- rows$cohort > 0 & rows$time >= rows$cohort
  rows$treatment <- rbinom(nrow(rows), 1, plogis(-1.5 + 3 * exposed + 0.3 * rows$x))
  effect <- 1 + 0.5 * rows$x + 0.3 * exposed * (rows$time - rows$cohort)
  rows$outcome <- with(rows, level + time * (0.5 * x - 0.3 * z) + effect * treatment + rnorm(nrow(rows)))
  round(rows[order(rows$unit, rows$time), names(rows) != "level"], 2)
}

set.seed(1)
panel <- simulate(200)
# Cohort 4 is seen less often than the others, so its share of rows is not its share of units.
panel$kept <- as.integer(runif(nrow(panel)) < ifelse(panel$cohort == 4, 0.7, 0.92))
cross <- simulate(1000)
cross <- cross[cross$time == 1 + cross$unit %% 5, ]
write.csv(panel, "panel.csv", row.names = FALSE, quote = FALSE)
write.csv(cross, "cross.csv", row.names = FALSE, quote = FALSE)

panel <- read.csv("panel.csv")
tables <- list(panel = panel, gaps = panel[panel$kept == 1, ], cross = read.csv("cross.csv"))

recorded <- list()
record <- function(case, what, estimate, se = NA, first = NA, second = NA) {
  recorded[[length(recorded) + 1]] <<- data.frame(
    case, what, first, second, estimate = signif(unname(estimate), 11), se = signif(unname(se), 11)
  )
}

# did -----------------------------------------------------------------------------------------

cases <- read.csv("cases.csv")
for (case in split(cases, seq_len(nrow(cases)))) {
  cells <- att_gt(
    "outcome", "time", "unit", "cohort", data = tables[[case$table]],
    xformla = if (case$covariates) ~ x + z else ~1,
    weightsname = if (case$weights) "w",
    panel = case$table != "cross", allow_unbalanced_panel = case$allow_unbalanced_panel,
    control_group = case$control_group, est_method = case$est_method,
    anticipation = case$anticipation, base_period = case$base_period,
    bstrap = FALSE, cband = FALSE
  )
  record(case$case, "cells", cells$att, cells$se, cells$group, cells$t)
  record(case$case, "pretest", c(cells$W))
  for (kind in c("simple", "group", "calendar", "dynamic")) {
    found <- aggte(cells, kind)
    record(case$case, paste(kind, "overall"), found$overall.att, found$overall.se)
    if (kind != "simple") record(case$case, kind, found$att.egt, found$se.egt, found$egt)
  }
  found <- aggte(cells, "dynamic", balance_e = 1)
  record(case$case, "balanced", found$att.egt, found$se.egt, found$egt)
  record(case$case, "balanced overall", found$overall.att, found$overall.se)
}

# DRDID: cohort 3 against the never exposed, from period 2 to period 3 ------------------------

two_by_two <- function(rows) rows[rows$cohort %in% c(0, 3) & rows$time %in% 2:3, ]

rows <- two_by_two(panel)
before <- rows[rows$time == 2, ]
estimators <- list(improved = drdid_imp_panel, ipw = ipw_did_panel)
for (name in names(estimators)) {
  found <- estimators[[name]](
    rows$outcome[rows$time == 3], before$outcome, as.integer(before$cohort == 3),
    cbind(1, before$x, before$z), inffunc = TRUE
  )
  # DRDID's own standard error has a factor for degrees of freedom in some versions.
  record("DRDID", name, found$ATT, sqrt(sum(found$att.inf.func^2)) / nrow(before))
}

# For cross-sections, the standard error is also taken from the estimate's numerical derivative.
rows <- two_by_two(tables$cross)
doubly_robust <- function(weights) {
  drdid_rc(
    rows$outcome, as.integer(rows$time == 3), as.integer(rows$cohort == 3),
    cbind(1, rows$x, rows$z), i.weights = weights
  )
}
slopes <- sapply(seq_len(nrow(rows)), function(row) {
  step <- 1e-3 * (seq_len(nrow(rows)) == row)
  (doubly_robust(1 + step)$ATT - doubly_robust(1 - step)$ATT) / 2e-3
})
found <- doubly_robust(rep(1, nrow(rows)))
record("DRDID", "cross analytic", found$ATT, found$se)
record("DRDID", "cross numerical", found$ATT, sqrt(sum(slopes^2)))

# fixest and bacondecomp ----------------------------------------------------------------------

for (name in names(tables)) {
  rows <- transform(tables[[name]], exposed = as.integer(cohort > 0 & time >= cohort))
  rows$effect <- if (name == "cross") rows$cohort else rows$unit
  formulas <- list(
    twfe = outcome ~ exposed | effect + time,
    iv = outcome ~ 1 | effect + time | treatment ~ exposed
  )
  for (kind in names(formulas)) {
    found <- feols(
      formulas[[kind]], rows, weights = ~w, cluster = ~unit,
      ssc = ssc(K.adj = FALSE, G.adj = FALSE), fixef.tol = 1e-11
    )
    record(paste("fixest", name), kind, coef(found), se(found))
  }
}

rows <- transform(panel, exposed = as.integer(cohort > 0 & time >= cohort))
found <- bacon(outcome ~ exposed, rows, "unit", "time", quietly = TRUE)
control <- ifelse(found$untreated == 99999, 0, found$untreated)
record("bacondecomp", "estimate", found$estimate, first = found$treated, second = control)
record("bacondecomp", "weight", found$weight, first = found$treated, second = control)

write.csv(do.call(rbind, recorded), "recorded.csv", row.names = FALSE, quote = FALSE, na = "")
packages <- c("base", "did", "DRDID", "fixest", "bacondecomp")
versions <- data.frame(package = packages, version = sapply(packages, packageDescription, fields = "Version"))
write.csv(versions, "versions.csv", row.names = FALSE, quote = FALSE)
