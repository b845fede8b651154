mod mutation;
mod properties;
mod values;
