mod properties;
mod values;
