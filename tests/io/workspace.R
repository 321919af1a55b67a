# Writes workspace.rda, of synthetic patients. Run it here: TZ=Europe/Berlin Rscript workspace.R
id <- 1:40
trial <- data.frame(arm = c("ctl", "new"), y = as.integer(id %% 3 == 0))
trial$sex <- structure(
  ifelse(id <= 20, "F", "M"),
  labels = c(Female = "F", Male = "M"),
  class = c("haven_labelled", "vctrs_vctr", "character")
)
trial$start <- as.POSIXct(format(as.Date("2020-01-01") + 9 * id))
trial$end <- as.Date("2020-01-01") + 10 * id
double <- function(x) 2 * x
for (i in 1:3) double(i)  # which compiles it
save(double, trial, file = "workspace.rda", compress = "xz")
