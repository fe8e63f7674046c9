# Times mice, and mmrm after it, on the simulated weight trial: Rscript mice.R FOLDER KEY.
# Prints CPU seconds, the estimate and how it was timed. Exits with 3 if a package is missing.

arguments <- commandArgs(trailingOnly = TRUE)
folder <- arguments[1]
key <- arguments[2]
needed <- if (key == "mice") "mice" else c("mice", "mmrm")
if (!all(vapply(needed, requireNamespace, TRUE, quietly = TRUE))) quit(status = 3)

rows <- subset(read.csv(file.path(folder, "w1.csv")), PARAMCD == "WEIGHT")
subjects <- read.csv(file.path(folder, "w1_adsl.csv"), stringsAsFactors = TRUE)
events <- read.csv(file.path(folder, "w1_ice.csv"))
weeks <- c(4, 12, 24, 36, 48)
visits <- paste0("W", weeks)

first_event <- tapply(as.numeric(sub("Week ", "", events$AVISIT)), events$USUBJID, min)
ids <- as.character(subjects$USUBJID)
wide <- data.frame(subjects[c("SEX", "REGION")], BASE = rows$BASE[match(ids, rows$USUBJID)])
for (j in seq_along(weeks)) {
  own <- rows[rows$AVISITN == weeks[j], ]
  values <- own$PCHG[match(ids, own$USUBJID)]
  values[which(first_event[ids] <= weeks[j])] <- NA
  wide[[visits[j]]] <- values
}
arm <- relevel(subjects$TRT01P, "Placebo")

# The data are monotone, so one pass in the order of the visits is enough.
completed <- function(count) {
  earlier <- lower.tri(diag(ncol(wide))) * 1
  dimnames(earlier) <- list(names(wide), names(wide))
  by_arm <- lapply(split(wide, arm), function(own) {
    drawn <- mice::mice(own, m = count, method = "norm", predictorMatrix = earlier, maxit = 1,
                        printFlag = FALSE)
    mice::complete(drawn, "all")
  })
  lapply(seq_len(count), function(m) {
    cbind(unsplit(lapply(by_arm, `[[`, m), arm), TRT01P = arm, USUBJID = subjects$USUBJID)
  })
}
cpu <- function(work) sum(system.time(work)[c("user.self", "sys.self")])

set.seed(1)
if (key == "mice") {
  seconds <- cpu({
    fits <- lapply(completed(1000), function(own) lm(W48 ~ TRT01P + BASE + SEX + REGION, own))
    pooled <- mice::pool(fits)$pooled
  })
  cat(seconds, pooled$estimate[pooled$term == "TRT01PLow"], "Whole\n", sep = "\t")
} else {
  stacked <- lapply(completed(101), function(own) {
    long <- reshape(own, visits, "PCHG", "AVISIT", "USUBJID", times = visits, direction = "long")
    transform(long, AVISIT = factor(AVISIT, rev(visits)))
  })
  fit <- function(long) {
    model <- PCHG ~ BASE * AVISIT + TRT01P * AVISIT + SEX + REGION + us(AVISIT | USUBJID)
    coef(mmrm::mmrm(model, long))[["TRT01PLow"]]
  }
  invisible(fit(stacked[[101]]))
  seconds <- cpu(estimates <- vapply(stacked[1:100], fit, 0))
  cat(10 * seconds, mean(estimates), "Fits alone, extrapolated from 100\n", sep = "\t")
}
