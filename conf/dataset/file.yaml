# Your own events. docs/data.md has the formats.
name: file
path: null
validation: null # a file on which to choose the settings; null holds out part of the training events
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

# The windows of the other files, where they differ from start and end.
validation_start: ${.start}
validation_end: ${.end}
test_start: ${.start}
test_end: ${.end}

skip_first: null # whether each sequence's first event is history only
repeats: true # false if a type occurs at most once in a sequence
period: null # of a cycle in the baseline, such as 24, 1d or 1w
