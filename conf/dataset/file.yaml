# Your own events. docs/data.md has the formats.
name: file
path: null # a file, a folder, or a list of files
validation: null # a file scored during the fit. The default fit needs none: it maximises the evidence.
test: null # a file to score
held_out: 0.2 # with no test file, the share kept out of the fit to be scored; 0 fits every event
drop_unknown: false # leave out events of types that the model lacks, rather than refuse them

# The arguments of read_events. null is guessed.
time: null
type: null
sequence: null
start: null
end: null
time_unit: null
top_types: null
format: null
day_first: null
encoding: null
sheet: null
time_format: null
time_zone: null
year: null
sampling_rate: null
counts: null # the column of how many events a row stands for, or a list with one for each type
clusters: null # of a Phy folder: the labels to keep, such as good
marks: null # columns of sizes, such as magnitude
constants: null # columns that are fixed within a sequence
covariates: null # a file of outside signals
gaps: null # [[start,end],...], or opening hours
merge_ties: false
crop: false
skip_bad_rows: false

# Of the other files, where they differ from those of path.
validation_start: ${.start}
validation_end: ${.end}
validation_gaps: ${.gaps}
validation_covariates: ${.covariates}
test_start: ${.start}
test_end: ${.end}
test_gaps: ${.gaps}
test_covariates: ${.covariates}

skip_first: null # whether each sequence's first event is history only
repeats: true # false if a type occurs at most once in a sequence
period: null # of a cycle in the baseline, such as 24, 1d or 1w
