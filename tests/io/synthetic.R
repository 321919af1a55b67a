# Writes synthetic.rds and synthetic.rda. Run it in this folder, in a UTF-8 locale, with haven.
i <- 0:23
trial <- tibble::tibble(
  arm = factor(c("Active", "Placebo")[i %% 2 + 1]),
  age = factor(c("≥65", "<65")[i %/% 2 %% 2 + 1], levels = c("≥65", "<65")),
  status = haven::labelled(ifelse(i %% 3 == 0, 2, 1), c(Dead = 1, Alive = 2)),
  start = as.Date("2020-01-01") + i,
  end = as.POSIXct(format(start + 7 * (i + 1)), tz = "Europe/Zurich"),
  weeks = as.difftime(i + 1, units = "weeks"),
  nodes = ifelse(i == 5, NA_integer_, i %% 5L),
  notes = as.list(i)
)
saveRDS(trial, "synthetic.rds")
registry <- trial[trial$arm == "Placebo", ]
twice <- setNames(as.data.frame(trial[1:7]), c(names(trial)[1:6], "weeks"))
save(trial, registry, twice, i, file = "synthetic.rda")
