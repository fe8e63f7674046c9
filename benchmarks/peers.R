# Times rbmi or mmrm on one piece of work: Rscript peers.R DATA_FOLDER KEY
# Prints CPU seconds, the last difference estimated, and how it was timed. Exits with 3 if the
# packages are not installed. The peers analyse the last visit only, which favours them.

if (!all(vapply(c("rbmi", "mmrm"), requireNamespace, TRUE, quietly = TRUE))) quit(status = 3)
suppressMessages(library(rbmi))
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(1)

cpu <- function(work) sum(system.time(work)[c("user.self", "sys.self")])

trial <- function(file, id, arm, visit, y, base, control, terms, adjust = "base") {
  long <- read.csv(file.path(arguments[1], file))
  long <- transform(long, id = factor(long[[id]]), arm = relevel(factor(long[[arm]]), control),
                    visit = factor(long[[visit]]), y = long[[y]], base = long[[base]])
  kept <- intersect(c("id", "arm", "base", "RACE", "SITEID"), names(long))
  grid <- merge(unique(long[kept]), data.frame(visit = sort(unique(long$visit))))
  grid <- merge(grid, long[c("id", "visit", "y")], all.x = TRUE)
  grid <- grid[order(grid$id, grid$visit), ]
  last <- tapply(ifelse(is.na(grid$y), 0, as.integer(grid$visit)), grid$id, max)
  left <- last[last < nlevels(grid$visit)]
  list(
    data = grid,
    events = data.frame(id = names(left), visit = levels(grid$visit)[left + 1], strategy = "JR"),
    vars = set_vars("id", "visit", "y", "arm", terms),
    adjust = adjust,
    references = setNames(rep(control, 2), levels(grid$arm))
  )
}

fit <- function(t, method) draws(t$data, t$events, t$vars, method, quiet = TRUE)

imputed <- function(t, fitted, strategy) {
  events <- data.frame(id = t$events$id, strategy = strategy)
  impute(fitted, t$references, update_strategy = events)
}

difference <- function(t, imputations, delta = NULL) {
  vars <- set_vars("id", "visit", "y", "arm", t$adjust)
  found <- analyse(imputations, vars = vars, delta = delta, visits = tail(levels(t$data$visit), 1))
  pool(found, type = "normal")$pars[[1]]$est
}

# The seconds for a fit and these strategies, and the last strategy's estimate.
timed <- function(t, method, strategies = c("MAR", "JR", "CR", "CIR")) {
  seconds <- cpu({
    fitted <- fit(t, method)
    for (strategy in strategies) estimate <- difference(t, imputed(t, fitted, strategy))
  })
  c(seconds, estimate)
}

antidepressant <- function() {
  trial("antidepressant.csv", "PATIENT", "THERAPY", "VISIT", "CHANGE", "BASVAL", "PLACEBO",
        c("base*visit", "arm*visit"))
}
bcva <- function() {
  trial("bcva_data.csv", "USUBJID", "ARMCD", "AVISIT", "BCVA_CHG", "BCVA_BL", "CTL",
        c("base", "RACE", "arm*visit"))
}

phase3 <- function(sites = NULL) {
  trial("phase3.csv", "USUBJID", "TRT01P", "AVISITN", "CHG", "BASE", "Placebo",
        c("base*visit", "arm*visit", sites), c("base", sites))
}

# Work that would take many minutes is timed at two small sizes and extended along their line.
extended <- function(t, sizes, full, ...) {
  runs <- sapply(sizes, function(n) timed(t, method_condmean(type = "bootstrap", n_samples = n), ...))
  seconds <- runs[1, 2] + diff(runs[1, ]) / diff(sizes) * (full - sizes[2])
  c(seconds, runs[2, 2], sprintf("extrapolated from %d and %d replicates", sizes[1], sizes[2]))
}

result <- switch(arguments[2],
  "jackknife" = c(timed(antidepressant(), method_condmean(type = "jackknife")), "measured"),
  "bootstrap" = extended(antidepressant(), c(50, 250), 10000),
  "approximate" = c(timed(antidepressant(), method_approxbayes(n_samples = 200)), "measured"),
  "grid" = {
    t <- antidepressant()
    shared <- cpu({
      imputations <- imputed(t, fit(t, method_condmean(type = "jackknife")), "MAR")
      delta <- delta_template(imputations)
    })
    cells <- cpu(for (shift in 10:0) {
      delta$delta <- shift * (delta$is_missing & delta$is_post_ice & delta$arm == "DRUG")
      estimate <- difference(t, imputations, delta)
    })
    c(shared + 11 * cells, estimate, "extrapolated from 11 cells")
  },
  "bcva-mmrm" = {
    data <- bcva()$data
    formula <- y ~ base + RACE + arm * visit + us(visit | id)
    seconds <- replicate(3, cpu(model <<- suppressMessages(mmrm::mmrm(formula, data))))
    c(median(seconds), sum(coef(model)[c("armTRT", "armTRT:visitVIS10")]), "measured")
  },
  "bcva-jackknife" = extended(bcva(), c(2, 12), 1000, strategies = "JR"),
  "sites-jackknife" = extended(phase3("SITEID"), c(1, 3), 3000, strategies = "JR"),
  "visits-jackknife" = extended(phase3(), c(1, 3), 3000, strategies = "JR")
)
cat(paste(result, collapse = "\t"), "\n", sep = "")
